"""The rules that flag samples: which ones are void, and which count only with a warning.

`liveness` finds instruments that have stopped measuring, `spikes` finds isolated impossible readings, and
`plausibility` finds readings that are doubtful. A rule voids a sample only if no other evidence speaks for it: the
meter's own registers, the other channels, the samples around it, and the kind of device.

Each of the three hands a state of fixed size to the next batch (`LivenessState`, `SpikeState` and
`PlausibilityState`), so that the cut into batches changes no flag.
"""
