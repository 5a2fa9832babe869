site_name: kalmanac
theme: readthedocs
strict: true
extra_css: [css/theme.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            filters: ["!^_"]
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - install.md
  - tutorial.md
  - Tasks: [tracking.md, sales.md, gaps.md, migrating.md]
  - Topics:
      - model.md
      - tables.md
      - verbs.md
      - fitting.md
      - arima.md
      - forecasting.md
      - several-outputs.md
      - samplers.md
      - em.md
      - noise-levels.md
      - continuous.md
      - stationary.md
      - nonlinear.md
      - counts.md
      - beyond.md
      - many-series.md
      - panels.md
      - streams.md
      - banks.md
      - storage.md
      - dask.md
      - embedding.md
  - Figures: [accuracy.md, speed.md, paths.md]
  - Reference: [api.md, limits.md, format.md, papers.md, architecture.md]
