<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="rtpbed">
  <testsuite name="default_seed1" tests="1" failures="0" errors="0" skipped="0">
    <testcase classname="default_seed1" name="The run ends"><system-out></system-out></testcase>
  </testsuite>
  <testsuite name="default_seed2" tests="1" failures="0" errors="0" skipped="0">
    <testcase classname="default_seed2" name="The run ends"><system-out></system-out></testcase>
  </testsuite>
</testsuites>
