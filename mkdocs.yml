site_name: cold-jax
theme:
  name: readthedocs
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Glossary: glossary.md
  - How-to guides:
      - how-to/install.md
      - how-to/losses.md
      - how-to/networks.md
      - how-to/choose.md
      - how-to/compare.md
      - how-to/data.md
      - how-to/command-line.md
      - how-to/statistics.md
      - how-to/sites.md
      - how-to/troubleshooting.md
      - how-to/faults.md
      - how-to/checkpoints.md
      - how-to/warm-start.md
      - how-to/training-loop.md
      - how-to/differentiate.md
      - how-to/neural-networks.md
      - how-to/scale.md
      - how-to/extending.md
  - Explanation:
      - explanation/cold.md
      - explanation/communication.md
      - explanation/auto-cold.md
      - explanation/tree-newton.md
      - explanation/masks.md
      - explanation/preconditioning.md
      - explanation/stopping.md
      - explanation/faults.md
      - explanation/theory.md
  - Reference:
      - api.md
      - reference/methods.md
      - reference/command-line.md
      - reference/sites.md
      - reference/data-files.md
      - reference/formats.md
      - reference/devices.md
      - reference/kernels.md
      - reference/results.md
      - reference/paper.md
      - reference/performance.md
  - For developers:
      - developing.md
exclude_docs: "*.py*"
validation:
  anchors: warn
hooks: [docs/docstrings.py]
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
            extensions: [docs/signatures.py]
