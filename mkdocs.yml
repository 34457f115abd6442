site_name: cold-jax
theme:
  name: readthedocs
nav:
  - Getting started: index.md
  - Your own loss: losses.md
  - Methods and compressors: methods.md
  - The default method: default.md
  - Raw data and units: units.md
  - Networks: networks.md
  - Faulty networks: faults.md
  - Data files: data.md
  - The command line: command.md
  - What to do for each status: status.md
  - Scale: scale.md
  - Colab, GPUs and TPUs: devices.md
  - Checkpoints and saved solutions: saving.md
  - Extending: extending.md
  - The theorems: theory.md
  - The paper's experiments: paper.md
  - Performance: performance.md
  - CPU kernels: kernels.md
  - API: api.md
  - Developing: developing.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: false
            merge_init_into_class: true
            heading_level: 3
