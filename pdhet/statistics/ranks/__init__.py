"""The rank test, which is also the default's safety net."""
