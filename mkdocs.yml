# `make docs` builds the site into site/. Paths in `nav` start at the repository's root, because
# docs/hooks.py gives the site the repository's layout.
site_name: mxl_torch
site_description: Matrix exponential learning for PyTorch
strict: true
use_directory_urls: false  # so that the pages also open from disk
hooks: [docs/hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, mxl_torch]
exclude_docs: |
  /hooks.py
  __pycache__/

nav:
  - Home: README.md
  - Is it the right tool?: docs/choosing.md
  - Improve a search:
      - From photos to a search: docs/tutorial.md
      - Read your data: docs/data.md
      - Choose an encoder: docs/encoders.md
      - Tune the encoder: docs/tuning.md
      - Say what matches: docs/supervision.md
      - Learn a metric: docs/metric-learning.md
      - How fit checks its gain: docs/held-out.md
      - Measure the gain: docs/evaluating.md
      - No gain, or a poor one: docs/no-gain.md
      - Build an index: docs/search.md
      - Name a query: docs/identifying.md
      - Keep a catalogue up to date: docs/second-week.md
      - Serve it with a page: docs/service.md
      - Use it in your own system: docs/serving.md
      - Improve a sentence model: docs/texts.md
      - Find duplicates: docs/duplicates.md
      - Resume and distribute runs: docs/long-runs.md
  - Train a PSD matrix:
      - Use the optimizer: docs/optimizer.md
      - Train a distance in your own loop: docs/training.md
      - Start from an example: docs/examples.md
  - Play a game: docs/games.md
  - Measurements:
      - Search from photos: docs/measurements/photos.md
      - Retrieval quality: docs/measurements/retrieval.md
      - Naming, words and updates: docs/measurements/answers.md
      - Speed and scale: docs/measurements/speed.md
      - The optimizer: docs/measurements/optimizer.md
      - The paper, reproduced: docs/measurements/paper.md
  - Look up:
      - Commands: docs/reference/commands.md
      - Python API:
          - mxl_torch: docs/reference/api.md
          - mxl_torch.metric: docs/reference/metric.md
          - mxl_torch.comparison: docs/reference/comparison.md
          - mxl_torch.retrieval: docs/reference/retrieval.md
          - mxl_torch.data: docs/reference/data.md
          - mxl_torch.optim: docs/reference/optim.md
          - mxl_torch.psd: docs/reference/psd.md
          - mxl_torch.games: docs/reference/games.md
          - mxl_torch.sklearn: docs/reference/sklearn.md
      - Settings of fit: docs/reference/settings.md
      - Keys of metric.info and --json: docs/reference/output.md
      - Inputs in detail: docs/reference/inputs.md
      - File formats: docs/reference/formats.md
  - Changes: CHANGELOG.md
  - Contribute: CONTRIBUTING.md
  - Public data sets: datasets/README.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the theme's fonts would come from another host
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [docs/reference/style.css]

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub gives to headings.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - autorefs:
      link_titles: false
  - mkdocstrings:
      enable_inventory: false  # it would list internal modules
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/hooks.py:FenceDoctests", "docs/hooks.py:PublicMembers"]
            filters: public
            members_order: [__all__, source]
            heading_level: 1
            show_root_heading: true
            show_symbol_type_heading: true
            show_bases: false
            show_source: false
            show_attribute_values: false
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_overloads: false
            line_length: 80
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
