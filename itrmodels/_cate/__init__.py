"""The hierarchical model of the treatment effects. docs/effect-model.md has its equations."""
