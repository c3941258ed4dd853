site_name: fastfb_jax
site_description: Compiled, batched and differentiable convex solves in JAX

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Getting started: index.md
  - Gallery: gallery.md
  - Recipes:
      - Model-predictive control: control.md
      - Learning through a decision: decisions.md
      - A constrained output layer: constrained_outputs.md
  - Modelling: modelling.md
  - Spellings: spellings.md
  - CVXPY: cvxpy.md
  - Functions: functions.md
  - Sparse problems and cones: sparse.md
  - Large problems: large.md
  - Batching: batching.md
  - Differentiation: differentiation.md
  - Statuses and accuracy: statuses.md
  - Precision: precision.md
  - Methods: methods.md
  - GPUs, devices and long runs: scale.md
  - Problem files: files.md
  - Moving from other libraries: migrating.md
  - Benchmarks: benchmarks.md
  - The paper's experiment: paper.md
  - Architecture: architecture.md
  - Development: development.md
  - API reference: api.md

# The pages link to the benchmarks' generated tables.
not_in_nav: /results/*.md

markdown_extensions:
  - tables
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^(for_inner_loop|coordinates|lift|certify|images|distance|check|cocoercive|tuned|fixed|step_cost|plain_primal_weight|setup|factor|bind|violation|movement)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_source: false
            show_bases: false
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false

validation:
  anchors: warn
