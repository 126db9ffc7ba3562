"""Training with Lightning. The library never imports this package."""
