"""What a study shows, as typed records, together with the rules that decide when each of them may be stated."""
