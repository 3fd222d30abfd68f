"""The shipped reactors, one to a file. A rig names one as `file:Class`."""
