//! Video sources, the pacer and congestion controllers of rtpbed.
