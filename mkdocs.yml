site_name: lightning-lvo
theme: readthedocs
strict: true
validation:
  anchors: warn
nav:
  - Quick start: index.md
  - Questions and answers: faq.md
  - Scanning without training: scan.md
  - From flags to a fixed dataset: review.md
  - Tables: tables.md
  - The review page: page.md
  - Learning from the review: learning.md
  - Tags, numbers and tokens: labels.md
  - Boxes and masks: objects.md
  - Several annotators: annotators.md
  - Training set-ups: setups.md
  - Reference: reference.md
  - API: api.md
  - How it works: method.md
  - When the callback acts: acting.md
  - Benchmarks: benchmarks.md
  - Scaling: scaling.md
  - Log format: log-format.md
  - The paper: paper.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
