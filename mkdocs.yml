site_name: fnipm-jax
site_description: A batched, differentiable conic solver in pure JAX
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]

theme:
  name: readthedocs
  navigation_depth: 2

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - toc:
      permalink: true
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members: false
            separate_signature: true
            docstring_options: {warnings: false}

nav:
  - Home: index.md
  - Tutorials:
      - first-batch.md
      - derivatives.md
      - control.md
      - kappa.md
  - How-to guides:
      - choosing.md
      - torch.md
      - compilation.md
      - troubleshooting.md
      - vertices.md
      - cones.md
      - cvxpy.md
      - layer.md
      - gpu.md
  - Reference:
      - interface.md
      - api.md
      - accuracy.md
      - cli.md
      - files.md
      - benchmarks.md
      - methods.md
      - kernels.md
      - thesis.md
      - notation.md
      - CHANGELOG.md
  - Internals:
      - adaptive.md
      - linear-solvers.md
      - architecture.md
      - CONTRIBUTING.md
