"""MQTT traffic: its one decoder, recorder and replayer, and the count of its bytes."""
