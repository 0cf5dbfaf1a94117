"""The `nfisam` command."""
