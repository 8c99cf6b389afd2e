"""The derived system as a difference scheme on a grid."""
