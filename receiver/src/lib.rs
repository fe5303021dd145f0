//! The RTP receiver of rtpbed.
