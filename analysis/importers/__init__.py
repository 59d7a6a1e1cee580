"""Read the files of other makers' loggers, and turn them into a recording that can be replayed.

Such files follow no standard. Four packages work out what they hold, and each builds on those before it:

1. `tables` opens a file of any supported format as a `DataTable`: named columns of cells, with the units that the
   header states. It knows nothing of what the columns mean.
2. `series` finds the time columns, joins the columns that continue from file to file, and previews their first values.
   The result is a `SeriesCatalogue` of `Series`.
3. `channels` decides which series are the flow, the supply and the return, and in what units. The result is a
   `ChannelSelection` with a `LogChannel` for each role.
4. `logs` reads the channels in full, sorts their rows, aligns them with the flow's times, and hands them out in
   batches. Its `ForeignLog` runs the whole pipeline, and is what the commands use.

Where a wrong guess would change the result, steps 2 and 3 do not guess. They collect a `LogQuestion` instead, and
`ForeignLog` raises all of these together as `OpenQuestions`. The user answers with flags, which arrive as `LogOptions`,
and the pipeline runs again.
"""
