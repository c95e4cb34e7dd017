\ File written by HiGHS .lp file handler
min
 obj: +1 start.s1.1 +1 start.s1.2 +1 start.s1.3 +1 start.s1.4 +1 depart.s1.1 +1 depart.s1.2 +1 depart.s1.3 +1 depart.s1.4 
st
 service.s1.1: -1 start.s1.2 +1 depart.s1.1 >= +0.23815703677203548
 service.s1.2: -1 start.s1.1 +1 depart.s1.2 >= +1.4911120244809812
 service.s1.3: -1 start.s1.4 +1 depart.s1.3 >= +1.112060243828807
 service.s1.4: -1 start.s1.3 +1 depart.s1.4 >= +5.9234011455172677
 server.s1.1: +1 start.s1.3 -1 depart.s1.1 >= +0
 server.s1.2: +1 start.s1.4 -1 depart.s1.2 >= +0
bounds
 0.70342510078470111 <= start.s1.1
 0.81927310677948939 <= start.s1.2
 0.92298486584120032 <= start.s1.3
 1.1285303676084997 <= start.s1.4
end
