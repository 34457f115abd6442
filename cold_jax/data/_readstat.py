"""Parse the files of Stata, SPSS and SAS with pyreadstat, and tell those of R, which are not read."""

import collections
import dataclasses
import io
import re
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from cold_jax._utils.formatting import format_names
from cold_jax.data._binary import declared_type, typed_table
from cold_jax.data._dataset import WARNING, ReadOptions
from cold_jax.data._table import ColumnType, Table
from cold_jax.data._text import damaged_on

# A file begins with one of these, by pyreadstat's name for its format.
_SIGNATURES = {
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_SIGNATURE_OF_R = rb"RD[XAB][23]\n|[XB]\n[\0\x02\x03]\0\0|A\n[23]\n\d{6}\n"
_TRANSPORT_RECORD = 80  # A SAS transport file is made of records of this many bytes.
_FEW_VALUES = 20


def format_of(content: bytes) -> str | None:
    """Return pyreadstat's name for a file's format, or None if it is none of these."""
    if re.match(_SIGNATURE_OF_R, content):
        raise ValueError("it is in one of R's own formats, .rds or .RData; save it with write.csv or as Parquet.")
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, content)), None)


def read_statistical_file(content: bytes, file_format: str, options: ReadOptions) -> Table:
    """Parse a file, with its value labels as categories. pyreadstat leaves out the values that are declared missing."""
    try:
        import pyreadstat
    except ImportError as error:
        raise ValueError("it is a file of Stata, SPSS or SAS, which needs `pip install pyreadstat`.") from error

    read = getattr(pyreadstat, f"read_{file_format}")
    try:
        with damaged_on(pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OverflowError):
            columns, metadata = read(io.BytesIO(content), output_format="dict", encoding=options.encoding)
    except UnicodeDecodeError as error:
        raise ValueError("its text is not UTF-8; give its encoding, such as 'cp1252'.") from error
    if _is_cut_short(content, sum(metadata.variable_storage_width.values())):
        raise ValueError("it ends too early, so it is truncated.")
    arrow = pa.table({name: pa.array(cells, from_pandas=True) for name, cells in columns.items()})
    if not arrow.num_rows:
        raise ValueError("it has no samples.")
    return _with_labels(arrow, metadata.variable_value_labels, options.decimal)


def _is_cut_short(content: bytes, row_bytes: int) -> bool:
    """Tell the cuts that pyreadstat does not notice: in Stata's labels, and in a transport file, which has no count."""
    if content.startswith(b"<stata_dta>"):
        return b"</stata_dta>" not in content[-100:]
    if not re.match(_SIGNATURES["xport"], content):
        return False
    rows = content[content.find(b"HEADER RECORD*******OBS") + _TRANSPORT_RECORD :]
    padding = rows[len(rows) - len(rows) % (row_bytes or 1) :]
    return bool(padding.strip(b" \0") or len(content) % _TRANSPORT_RECORD)


def _with_labels(arrow: pa.Table, value_labels: Mapping[str, Mapping[Any, str]], decimal: str | None) -> Table:
    declared: dict[int, ColumnType] = {k: declared_type(field.type) or "dates" for k, field in enumerate(arrow.schema)}
    codes, notes = {}, []
    for k, name in enumerate(arrow.column_names):
        values = arrow[k].drop_null().unique().to_pylist()
        labels = {value: label for value in values if (label := value_labels.get(name, {}).get(value))}
        if labels and (len(labels) == len(values) or len(values) <= _FEW_VALUES):
            if declared[k] == "numbers":
                codes[k] = arrow[k].to_numpy().astype(float)
            names = _level_names(values, labels)
            arrow = arrow.set_column(k, name, pa.array(map(names.get, arrow[k].to_pylist()), pa.string()))
            declared[k] = "categories"
        elif labels:
            listed = format_names([f"{value}: {label}" for value, label in labels.items()], 5)
            advice = "If those are no amounts, list them with na_values=."
            notes.append(f"{WARNING} {name!r} was read without its labels, since it has few: {listed}. {advice}")
    return dataclasses.replace(typed_table(arrow, declared, decimal), notes=notes, stored_numbers=codes)


def _level_names(values: list[Any], labels: Mapping[Any, str]) -> dict[Any, str]:
    """Name each value by its label, and by itself too if another has that label."""
    plain = {value: str(value).removesuffix(".0") for value in values}
    names = {value: labels.get(value, plain[value]) for value in values}
    uses = collections.Counter(names.values())
    return {value: name if uses[name] == 1 else f"{name} ({plain[value]})" for value, name in names.items()}
