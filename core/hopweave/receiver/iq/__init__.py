"""Files and radios, as blocks of complex64 samples with a full scale of one."""
