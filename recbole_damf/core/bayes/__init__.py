"""The parts of the Gibbs sampler behind BayesMF."""
