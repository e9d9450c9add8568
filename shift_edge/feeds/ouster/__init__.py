"""Scans from an Ouster LiDAR, or from its pcap and OSF files. All but `files` and `clock` need the extra `ouster`."""
