"""Finding out what a function of arrays computes, by running it on symbols that have no shape.

A symbol records what is done to it, and tells nothing about the array that it stands for. So
whatever a function computes on symbols, it computes cell by cell on arrays of every shape. One that
asks for a shape, a dtype or the axes cannot be traced, and the error says so.

`optimize` recognises algebras this way, and `prove_algebra` proves their laws. Start at `terms`,
for what a trace gives. `symbols` is the recorder, and `running` calls a function on it.
"""
