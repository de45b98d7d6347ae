"""The public calls: check the options, then loop over outcomes and arms."""
