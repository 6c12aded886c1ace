"""Inference given the stop time, by rerunning the experiment."""
