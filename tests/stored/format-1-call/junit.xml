<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="rtpbed">
  <testsuite name="format-1-call" tests="1" failures="0" errors="0" skipped="0">
    <testcase classname="format-1-call" name="frames.playout.freeze_count"><system-out>frames.playout.freeze_count of camera is 0, wanted at most 2</system-out></testcase>
  </testsuite>
</testsuites>
