"""The experiments of A. Araldo, G. Dán and D. Rossi, "Stochastic Dynamic Cache Partitioning
for Encrypted Content Delivery", ITC 2016."""
