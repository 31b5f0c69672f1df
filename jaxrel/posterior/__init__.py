"""The posterior, and the contract between it and a back end."""
