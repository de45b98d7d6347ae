"""What `test` and `joint_test` compute."""
