"""Work on recorded data: log import, replay, export, verification and reports."""
