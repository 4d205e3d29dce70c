"""What is carried through time. Every array here has the runs on its last axis."""
