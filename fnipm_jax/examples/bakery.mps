* A bakery plans one day: how many trays of each product earn the most?
*
*   maximise  30 BREAD + 24 ROLLS + 50 CAKE - 100    profit less the rent
*   FLOUR      5 BREAD +  3 ROLLS +  2 CAKE <= 126   kilograms
*   OVEN       2 BREAD +    ROLLS +  4 CAKE <=  75   shelf hours
*   LABOUR       BREAD +  2 ROLLS +  3 CAKE          from 40 to 60 hours
*   At most 8 trays of cake sell, and 5 trays of rolls are on order.
*
* The best plan is 16 BREAD, 10 ROLLS and 8 CAKE, for a profit of 1020.
NAME          BAKERY
OBJSENSE
    MAX
ROWS
 N  PROFIT
 L  FLOUR
 L  OVEN
 L  LABOUR
COLUMNS
    BREAD     PROFIT              30   FLOUR                5
    BREAD     OVEN                 2   LABOUR               1
    ROLLS     PROFIT              24   FLOUR                3
    ROLLS     OVEN                 1   LABOUR               2
    CAKE      PROFIT              50   FLOUR                2
    CAKE      OVEN                 4   LABOUR               3
RHS
    SUPPLY    FLOUR              126   OVEN                75
    SUPPLY    LABOUR              60   PROFIT             100
RANGES
    SHIFTS    LABOUR              20
BOUNDS
 LO ORDERS    ROLLS                5
 UP ORDERS    CAKE                 8
ENDATA
