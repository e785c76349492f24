load_from:
  - python_module: spillover_assets.definitions
