"""What the effect model of a fit learns from: studies, files, subgroups and a second outcome."""
