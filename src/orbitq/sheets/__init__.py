"""Tables as people save them: one reader, one writer, and schedules."""
