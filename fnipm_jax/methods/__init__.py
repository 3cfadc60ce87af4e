"""The methods: each is a start and a step."""
