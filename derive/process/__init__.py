"""The process: its states, its generator, and the terms that the generator is made of."""
