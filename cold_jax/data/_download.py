"""Fetching a file, with failures of the network told apart from those of the disk."""

import http.client
import threading
import urllib.error
import urllib.request
from typing import Any

_SECONDS_TO_ANSWER = 5
_SECONDS_OF_SILENCE = 60  # during a download


def check_reachable(url: str, instead: str) -> None:
    """Within seconds, where a downloader might wait or retry for minutes."""
    failure: list[Any] = ["no answer"]

    def ask() -> None:
        try:
            urllib.request.urlopen(url, timeout=_SECONDS_TO_ANSWER).close()
            failure.clear()
        except urllib.error.HTTPError as error:
            error.close()
            # Some hosts refuse this client and still serve another.
            failure[:] = [] if error.code in (401, 403, 405) else [error]
        except (OSError, ValueError, http.client.HTTPException) as error:
            failure[:] = [error]

    # In a thread, because the timeout does not cover the look-up of the host's name.
    asker = threading.Thread(target=ask, daemon=True)
    asker.start()
    asker.join(_SECONDS_TO_ANSWER + 1)
    if failure:
        raise failed(url, failure[0], instead)


def fetch(url: str, instead: str) -> bytes:
    check_reachable(url, instead)
    try:
        with urllib.request.urlopen(url, timeout=_SECONDS_OF_SILENCE) as response:
            return response.read()
    except (OSError, http.client.HTTPException) as error:
        raise failed(url, error, instead) from error


def failed(what: str, cause: Any, instead: str) -> ConnectionError:
    return ConnectionError(f"Cannot download {what} ({cause}). Check the network. {instead}")


def unwritable(folder: Any, error: OSError) -> OSError:
    """Of the same kind as `error`."""
    text = f"Cannot write to {folder} ({error.strerror or error}). Make room, or name another folder in TFDS_DATA_DIR."
    return OSError(text) if error.errno is None else OSError(error.errno, text)
