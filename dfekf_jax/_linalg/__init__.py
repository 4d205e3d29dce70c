"""Linear algebra on many small matrices at once.

Every array here has the runs on its last axis: a matrix is `[rows, columns, runs]`. That axis fills
the vector lanes of a CPU and the threads of a GPU. A length of one is shared by all runs.
"""
