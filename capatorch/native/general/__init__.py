"""The general iteration, for channels that are known and a budget as the only limit. In double precision.

Each file mirrors the one of its name in `optim/general/`, which has the equations and the references.
`accelerator` stands in for the few functions there that take the time. The choice of starts, the search and
the finish stay in torch. Matrices have a stream in each row here, so that its numbers lie together.
"""
