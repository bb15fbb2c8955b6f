"""The fixed benchmark suites: tasks, reference scores, statistics and reports."""
