"""The compiled loop that batches, logs and online use all share.

Compiled code may depend on nothing outside this folder, whose sources name the cache on disk.
Most functions take the numbers of states and sensors, n and m, so that a caller can fix them.
"""
