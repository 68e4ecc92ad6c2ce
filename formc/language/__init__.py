"""The form language: functions, operators, measures, forms and their calculus."""
