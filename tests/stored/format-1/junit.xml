<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="rtpbed">
  <testsuite name="format-1" tests="1" failures="0" errors="0" skipped="0">
    <testcase classname="format-1" name="queuing_delay_ms.p95"><system-out>queuing_delay_ms.p95 of video is 154.9 ms, wanted at most 250 ms</system-out></testcase>
  </testsuite>
</testsuites>
