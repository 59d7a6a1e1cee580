"""The uncertainty budget of the power: its terms, and how they combine into U.

An `ErrorSource` is all that is known of one cause of error in general. Applied to an installation it gives a
`TermSize`, and the two together are a `Term`. The `*_terms` modules define the sources, and `budget` evaluates the
terms at each sample and combines them.
"""
