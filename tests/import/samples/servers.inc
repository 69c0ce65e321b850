server 10.0.0.1:8080 weight=3;
server 10.0.0.2:8080;
server 10.0.0.3:8080 weight=2 max_fails=3;
server 10.0.0.4:8080;
