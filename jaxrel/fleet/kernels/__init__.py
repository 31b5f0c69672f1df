"""Compiled code for one asset, which `lanes` vectorises over many and shards over devices."""
