"""The classes of rules (linear, RBF and trees), and the solvers that fit them.

``rule_classes`` is the interface that ``_policy`` uses. The docstring of ``kernels`` says where a
new kernel goes.
"""
