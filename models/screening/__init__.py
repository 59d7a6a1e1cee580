"""The rules that flag samples: which ones are void, and which count only with a warning.

`liveness` finds instruments that have stopped measuring, `spikes` finds isolated impossible readings, and
`plausibility` finds readings that are doubtful. Each hands a state of fixed size to the next batch (`LivenessState`,
`SpikeState` and `PlausibilityState`), so that the cut into batches changes no flag.
"""
