site_name: pymc_qacorr
site_dir: output/site
use_directory_urls: false
strict: true
theme: {name: readthedocs, highlightjs: false}
extra_css: [tables.css]
hooks: [docs/mathml.py]
exclude_docs: "*.py\n__pycache__/"
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.snippets: {check_paths: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_source: false
            show_bases: false
            show_root_toc_entry: false
nav:
  - index.md
  - install.md
  - Tutorials:
      - tutorials/personality.md
      - tutorials/varying-slopes.md
      - tutorials/meta-analysis.md
      - tutorials/moving-correlations.md
  - frames.md
  - Put a prior on a matrix: [adaptive.md, choosing.md, from-lkj.md, hierarchical.md, sampling.md]
  - Further jobs: [reading.md, pooling.md, paths.md, moving.md, constraints.md, diagnostics.md]
  - Reference:
      - api.md
      - reference.md
      - fitting.md
      - mathematics.md
      - performance.md
      - verification.md
      - paper.md
      - changelog.md
  - Developers: [contributing.md, architecture.md, derivatives.md]
