site_name: sandjax
site_description: Sandwich regression for clustered and longitudinal data, in JAX
exclude_docs: tools/
not_in_nav: experiments/**
hooks: [docs/tools/rendering.py]
extra_css: [style.css]
watch: [sandjax]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: deep orange }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/rendering.py:Docstrings]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            members: []
            group_by_category: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start here:
      - Why sandjax: index.md
      - start/first-lesson.md
      - start/terms.md
      - From other software: start/migrating.md
  - Analyse data:
      - analyse/fitting.md
      - analyse/results.md
      - analyse/choosing.md
      - analyse/estimands.md
      - analyse/panels.md
      - analyse/covariances.md
      - analyse/equations.md
      - analyse/examples.md
  - Develop a method:
      - develop/paper-to-code.md
      - develop/core.md
      - develop/new-covariance.md
      - develop/new-equation.md
  - Run a study:
      - study/simulating.md
      - study/command.md
      - study/tutorial.md
      - study/devices.md
  - Reference:
      - Public names:
          - All names: api.md
          - api/fit.md
          - api/core.md
          - api/covariances.md
          - api/models.md
          - api/extending.md
          - api/studies.md
          - api/datasets.md
          - api/errors.md
      - reference/method.md
      - reference/warnings.md
      - reference/performance.md
      - reference/paper.md
      - reference/datasets.md
