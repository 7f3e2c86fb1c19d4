"""A USRP on 127.0.0.1, which libuhd reaches through SoapyUHD and SoapyRemote."""
