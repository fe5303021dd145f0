//! The link model and network back ends of rtpbed.
