//! RFC 8868 metrics and reports of rtpbed.
