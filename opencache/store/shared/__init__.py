"""One store for several processes. The supervisor alone changes it, and anyone reads it.

directory  says, in shared memory, which version of each key is held and where
arenas     hold sealed values in shared memory: for good, or until they are on disk
erasures   tell every worker what was purged
shelf      joins those three, with the few figures that a worker needs
stores     the supervisor's store, which keeps the shelf true
clerk      does one worker's bidding to that store
remote     the store as a worker has it

A hit reads the directory and a file or an arena, and waits for no other process. To store, a
worker seals the value into its arena and calls its clerk. Bytes that change under a reader fail
their tag, so no lock is needed.
"""
