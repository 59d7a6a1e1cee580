"""Setting up a point: writing its site file, and checking the installation before the daemon is trusted with it.

`interview` holds the questions and the `SiteDraft` that `heatclamp init` and `heatclamp setup` share. `guide` serves
them to a phone, with a search for the meter and live readings, and ends a campaign through `campaign_handover`.
`checkup` reads every device once, and returns what it finds as the `Checkup` that `heatclamp check` prints.
"""
