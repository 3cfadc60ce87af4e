"""The problems that users state, and their translation to the solver's own form."""
