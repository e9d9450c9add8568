"""The input side: frames and poses are checked, paired and queued for the map."""
