site_name: dfekf-jax
theme: readthedocs
nav:
  - index.md
  - models.md
  - features.md
  - methods.md
  - estimators.md
  - tracking.md
  - fitting.md
  - populations.md
  - pipelines.md
  - studies.md
  - Worked examples:
      - worked/dosing.md
      - worked/epidemic.md
      - worked/attitude.md
      - worked/reactors.md
      - worked/turns.md
  - errors.md
  - migrating.md
  - paper.md
  - benchmarks.md
  - validation.md
  - extending.md
  - architecture.md
  - compiler.md
  - api.md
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
            heading_level: 3
            members_order: source
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_"]
